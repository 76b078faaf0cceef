"""Where a live view appears. A screen draws when it has time, so that a run never waits for it."""

import io
import sys
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure

from ..analysis.plots.style import new_figure

SIZE = (11, 6.8)  # Inches.
LEAST_INTERVAL = 0.5  # Seconds from one frame to the next.
DUTY = 0.1  # The share of the time that drawing may take. It holds Python's lock, which slows the run.
POLL = 0.1  # Seconds between checks for a frame to draw.

Draw = Callable[[Figure], object]
Guard = Callable[[], AbstractContextManager[None]]


def open_screen(draw: Draw, guard: Guard) -> "Screen":
    """Return a window if matplotlib's backend has them, else a notebook's output, else a blank screen."""
    figure = new_figure(SIZE)
    if figure.canvas.required_interactive_framework:
        return Window(draw, guard, figure)
    pyplot.close(figure)
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return Notebook(draw, guard) if hasattr(shell, "kernel") else Screen(draw, guard)


class Screen:
    """Decides when a frame is due. This base class shows nothing."""

    def __init__(self, draw: Draw, guard: Guard) -> None:
        self._draw, self._guard = draw, guard
        self._stale = threading.Event()
        self._is_final = False
        self._next_frame = 0.0

    def begin(self) -> None:
        """Get ready for a new run."""

    def refresh(self, final: bool) -> None:
        """Ask for a frame, from any thread. The last frame of a run is drawn at once."""
        self._is_final = final
        self._stale.set()

    def _tick(self) -> None:
        began, is_final = time.monotonic(), self._is_final
        if self._stale.is_set() and (is_final or began >= self._next_frame):
            self._stale.clear()
            with self._guard():
                self._show()
            pause = max(LEAST_INTERVAL, (time.monotonic() - began) / DUTY)
            self._next_frame = began + (LEAST_INTERVAL if is_final else pause)

    def _show(self) -> None: ...


class Window(Screen):
    """Draws from a timer in the main thread. With Qt, the RunEngine keeps that timer going during a plan."""

    def __init__(self, draw: Draw, guard: Guard, figure: Figure) -> None:
        super().__init__(draw, guard)
        self._figure = figure
        self._timer = figure.canvas.new_timer(interval=round(POLL * 1e3))
        self._timer.add_callback(self._tick)
        self._timer.start()
        figure.canvas.mpl_connect("close_event", lambda _: self._timer.stop())
        figure.show()
        self.refresh(final=True)

    def _show(self) -> None:
        self._figure.clear()
        self._draw(self._figure)
        self._figure.canvas.draw()


class Notebook(Screen):
    """Draws from a thread of its own, since the kernel's main thread is busy with the plan."""

    def __init__(self, draw: Draw, guard: Guard) -> None:
        super().__init__(draw, guard)
        self._output: Any = None
        threading.Thread(target=self._follow, name="LiveView", daemon=True).start()

    def begin(self) -> None:
        from IPython.display import display

        self._output = display({"text/plain": ""}, raw=True, display_id=True)

    def _follow(self) -> None:
        while self._stale.wait():
            self._tick()
            time.sleep(POLL)

    def _show(self) -> None:
        from IPython.display import Image

        output, figure, png = self._output, Figure(SIZE, layout="constrained"), io.BytesIO()
        self._draw(figure)
        figure.savefig(png, format="png", dpi=90)
        output.update(Image(png.getvalue()))
