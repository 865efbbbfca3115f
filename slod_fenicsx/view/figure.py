"""The figure that the plots return. Importing this module needs Matplotlib."""

import io
import sys

from matplotlib.figure import Figure

#: The resolution of a picture in a notebook.
_DPI = 110


class NotebookFigure(Figure):
    """A figure that a notebook shows exactly once, whether or not it belongs to pyplot."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, bytes]:
        """Return the picture. IPython calls this for the last value of a cell."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=_DPI, bbox_inches="tight")
        if "ipykernel" in sys.modules and self.canvas.manager is not None:
            # pyplot would show it again at the end of the cell.
            sys.modules["matplotlib.pyplot"].close(self)
        return {"image/png": picture.getvalue()}
