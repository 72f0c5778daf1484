import pytest

from lightning_bandits.data.items import make_ids, select
from lightning_bandits.errors import InputError

IDS = [f"{number:03}" for number in range(200)]


def test_an_id_is_the_stem_with_only_as_much_more_as_tells_it_apart():
    expected = {
        "val/cat/only.v2.jpg": "only.v2",
        "val/cat/1.jpg": "cat/1",
        "val/dog/1.jpg": "dog/1",
        "a/x/2.jpg": "a/x/2",
        "b/x/2.jpg": "b/x/2",
        "3.jpg": "3.jpg",
        "3.png": "3.png",
    }
    assert make_ids(list(expected)) == list(expected.values())


def test_a_path_that_shards_repeat_still_gets_ids_of_its_own():
    assert make_ids(["a.jpg"] * 3) == ["a.jpg", "a.jpg#2", "a.jpg#3"]


def test_a_name_that_is_not_utf8_gives_an_id_that_can_be_written():
    assert make_ids(["caf\udce9.jpg"])[0].encode() == rb"caf\udce9"


def test_limit_counts_from_the_offset():
    assert select(IDS, 5, 3, None, 0) == ["005", "006", "007"]
    assert select(IDS, 198, 10, None, 0) == ["198", "199"]


def test_a_larger_sample_contains_a_smaller_one_and_the_seed_matters():
    small, large = (select(IDS, 0, None, count, seed=1) for count in (10, 30))
    assert (len(small), len(large)) == (10, 30)
    assert set(small) < set(large)
    assert large == sorted(large) != IDS[:30]
    assert small != select(IDS, 0, None, 10, seed=2)


def test_a_sample_is_drawn_from_what_offset_and_limit_leave():
    assert set(select(IDS, 100, 20, 10, 0)) < set(IDS[100:120])


def test_an_empty_selection_is_refused():
    with pytest.raises(InputError, match="offset 200 skips all 200"):
        select(IDS, 200, None, None, 0)
