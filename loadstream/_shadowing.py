"""Make sure that `import models` finds Loadstream's package, since many projects have a `models` of their own."""

import importlib.util
import sys
from pathlib import Path

OURS = Path(__file__).resolve().parent.parent / "models" / "__init__.py"


def check() -> None:
    """Raise `ImportError` if the user's code is in the way. It is found without being run."""
    if imported := sys.modules.get("models"):
        place = getattr(imported, "__file__", None) or next(iter(getattr(imported, "__path__", ())), "models")
    elif (found := importlib.util.find_spec("models")) and found.origin:
        place = found.origin
    else:
        # A mere folder, as of saved models, hides only an editable install. Any other would win over it.
        _import_ours()
        return
    if Path(place).resolve() != OURS:
        raise ImportError(
            f"{place} hides the package `models` that Loadstream needs; rename it, as to `my_models`, or work in"
            " another folder, and then restart Python",
            name="models",
            path=place,
        )


def _import_ours() -> None:
    if (spec := importlib.util.spec_from_file_location("models", OURS)) and spec.loader:
        sys.modules["models"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
