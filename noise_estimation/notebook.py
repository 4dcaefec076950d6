"""Let a notebook draw a figure once."""

from importlib import import_module
from typing import Any

from .types import T


def drawn_once(figure: T) -> T:
    """The same figure. A notebook draws each open figure, and a cell's value too.

    Whichever of the two comes first now closes it, so the other finds nothing to draw.
    """
    from matplotlib import pyplot

    own: Any = figure

    def show() -> None:
        del own._ipython_display_
        pyplot.close(own)
        import_module("IPython.display").display(own)

    if "inline" in pyplot.get_backend():
        own._ipython_display_ = show
    return figure
