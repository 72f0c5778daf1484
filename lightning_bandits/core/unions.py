"""The types of settings whose text can be read in several ways. The first that fits is meant.

The parser passes each union through `typing`'s cache, where `int | str` equals `str | int`. So a
bare one would take the order of whichever came first, in any library. The notes keep them apart.
"""

from typing import Annotated

AbstainBy = Annotated[int | float | str, "an index, nan or never"] | None
OutputIndex = Annotated[int | str, "a place or a key"] | None
Version = Annotated[str | int, "as it is written"] | None
