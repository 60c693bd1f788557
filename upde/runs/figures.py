"""Write figures as files, in the format that the user wants."""

from pathlib import Path

from matplotlib.figure import Figure

from upde.errors import require_choice
from upde.plot.style import png, rendered
from upde.progress import phase
from upde.runs.files import write_bytes

FORMATS = ("png", "pdf", "svg")


def require_figure_format(figures: str) -> None:
    """Refuse a format that is not on offer."""
    require_choice("report.figures", figures, FORMATS)


@phase("Drawing")
def write_figure(stem: Path, figure: Figure, figures: str) -> bytes:
    """Write a PNG file, which is also returned, and beside it one in the format `figures`."""
    write_bytes(stem.with_name(f"{stem.name}.png"), content := png(figure))
    if figures != "png":
        write_bytes(stem.with_name(f"{stem.name}.{figures}"), rendered(figure, figures))
    return content
