"""Says what to do when the package is imported from a clone that was never built."""

from importlib.machinery import PathFinder
from pathlib import Path

_HERE = Path(__file__).parent

if PathFinder.find_spec("_kernel", [str(_HERE / "engine")]) is None:
    raise ImportError(
        f"statsmodels_frm was imported from {_HERE}, which has no compiled kernel for "
        "this Python. Run `pip install -e .` in that clone; or, if the package is "
        "installed already, start Python in another folder."
    )
