"""Run the validators."""

import os
import shutil
import subprocess
import sys
from pathlib import Path


def tool(name, *arguments, **options):
    """The exit status, and all that it printed."""
    path = shutil.which(name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    assert path, f"`{name}` is not installed; docs/development.md says where it comes from"
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    result = subprocess.run([path, *map(str, arguments)], **streams, text=True, **options)
    return result.returncode, result.stdout


def spoiled(text, good, bad):
    """The text with one mistake, for a validator to find."""
    assert good in text
    return text.replace(good, bad, 1)
