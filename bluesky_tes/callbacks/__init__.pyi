from .analyzer import Analyzer as Analyzer
from .live_view import LiveView as LiveView
from .tagging import Snapshot as Snapshot
