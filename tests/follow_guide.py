"""Saves the plugin guide's files in the current folder, and prints its commands."""

import re
from pathlib import Path

if __name__ == "__main__":
    guide = (Path(__file__).parents[1] / "docs/writing-a-plugin.md").read_text(encoding="utf-8")
    for name, content in re.findall(r"Save this as `(.*?)`.*?```\w+\n(.*?)```", guide, re.S):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(content, encoding="utf-8")
    print(*re.findall(r"```bash\n(.*?)```", guide, re.S))
