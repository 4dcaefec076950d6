import os

_O = dict(p.split("=") for p in os.environ.get("OPT", "").split(",") if p)


def OPT(name: str, default: float) -> float:
    return float(_O.get(name, default))
