"""The modules of version 0.1 under their old names, which pickles hold."""

import sys
from importlib import import_module
from types import ModuleType

# A module that is not in `_MODULES` has kept its name, in one of the folders that replace its own.
_FOLDERS = {
    "collocation": ["methods.collocation"],
    "derivatives": ["methods.expectation", "models.gradients"],
    "engine": ["methods.monte_carlo"],
    "estimators": ["methods.monte_carlo"],
    "fields": ["models.fields"],
    "meshes": ["models.meshes"],
    "optimisation": ["methods.optimisation"],
    "outside": ["models.external"],
    "points": ["models.points"],
    "reduction": ["models"],
    "samplers": ["models"],
}
_MODULES = {
    "derivatives.expectation": "methods.expectation.estimator",
    "derivatives.extremes": "models.gradients.pathwise",
    "derivatives.formulas": "statistics.kinds",
    "derivatives.unbiased": "methods.unbiased",
    "estimators.monte_carlo": "methods.monte_carlo.estimators",
    "planning.ledger": "planning.settings",
}
_CLASSES = {
    "_moments": {"Groups": "Replicates"},
    "engine.state": {"Holdings": "LevelSums", "Standing": "LoopState"},
}


def install() -> None:
    """Call it once all of the package is imported."""
    loaded = [name.removeprefix("jmlmc.") for name in sys.modules if name.startswith("jmlmc.")]
    homes = {
        f"{old}.{module}": name
        for name in loaded
        for folder, _, module in [name.rpartition(".")]
        for old, new in _FOLDERS.items()
        if folder in new
    }
    sys.modules.update({f"jmlmc.{old}": ModuleType(f"jmlmc.{old}") for old in _FOLDERS})
    for old, new in (homes | _MODULES).items():
        sys.modules[f"jmlmc.{old}"] = import_module(f"jmlmc.{new}")
    pathwise = vars(sys.modules["jmlmc.derivatives.pathwise"])
    pathwise |= {name: getattr(sys.modules["jmlmc"], name) for name in ("grad", "value_and_grad")}
    vars(sys.modules["jmlmc.samplers.distributions"])["Joint"] = sys.modules["jmlmc"].Joint
    for name, classes in _CLASSES.items():
        known = vars(sys.modules[f"jmlmc.{name}"])
        known.update({old: known[new] for old, new in classes.items()})
