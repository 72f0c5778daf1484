"""Opens a page in Chromium, offline, and tells what it shows."""

import json
import os
import shutil
import subprocess
from urllib.parse import unquote

import pytest

PROBE = """<iframe src="page.html" width="{width}" height="800"></iframe><script>onload = () => {{
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  document.body.textContent = "@" + encodeURIComponent(JSON.stringify({{
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    plots: all("#plots img").length, pictures: all("#gallery img").length,
    broken: all("img").filter(i => !i.naturalWidth || !i.src.startsWith("data:")).length,
    injected: all("script, b, link").length,
    ids: all("#images td:first-child").map(c => c.textContent),
    text: page.body.innerText}})) + "@";
}}</script>"""


def program(name):
    if not (found := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not on the PATH")
    return found


def shown_at(width, page, tmp_path):
    shutil.copy(page, tmp_path / "page.html")
    (tmp_path / "probe.html").write_text(PROBE.format(width=width))
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    ).split()
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run(
        [program("chromium"), *flags, (tmp_path / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    return json.loads(unquote(shown.stdout.split("@")[1]))
