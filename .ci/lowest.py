"""Print each dependency of pyproject.toml, pinned to the lowest version that it declares."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + [r for name in sys.argv[1:] for r in extras[name]]:
    bound = re.fullmatch(r"([\w.\[\]-]+)>=([\d.]+)(?:,[^;]*)?(;.*)?", requirement)
    if bound is None:
        sys.exit(f"{requirement!r} declares no lowest version.")
    print(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
