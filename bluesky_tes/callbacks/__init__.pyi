from .analyzer import Analyzer as Analyzer
from .live_view import LiveView as LiveView
from .snapshot import Snapshot as Snapshot
