from .analyzer import Analyzer as Analyzer
from .tagging import Snapshot as Snapshot
