"""One file a family. To add one, give a new file here a list `WORKLOADS` (see `model.py`)."""

from __future__ import annotations

import importlib
import pkgutil

from ..model import Workload


def all_workloads() -> dict[str, Workload]:
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return {w.name: w for module in modules for w in getattr(module, "WORKLOADS", ())}
