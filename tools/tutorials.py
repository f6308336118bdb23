"""Run the tutorials, show what they print, and put their pictures in docs/images."""

import re
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib

DOCS = Path(__file__).resolve().parents[1] / "docs"

matplotlib.use("agg")
matplotlib.rcParams.update({"figure.figsize": (6, 3.6), "savefig.dpi": 110})
for page in sorted(DOCS.glob("tutorials/*.md")):
    if page.stem in sys.argv[1:] or len(sys.argv) == 1:
        print(f"# {page.name}")
        with TemporaryDirectory() as folder, chdir(folder):
            exec("".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)), {})
            for picture in Path().glob("*.png"):
                (DOCS / "images" / picture.name).write_bytes(picture.read_bytes())
