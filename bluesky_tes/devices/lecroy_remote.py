"""The remote-control language of Teledyne LeCroy oscilloscopes."""

from .links import Link

# A scope that lacks an automation property answers with an error message. It holds one of these texts.
NO_SUCH_PROPERTY = ("support this property", "object required", "app.acquisition")


class Remote:
    """Commands and queries. Each asks for replies without headers, which another program may switch on."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._missing: set[str] = set()  # The scope logs an error for each question about these.

    def ask(self, query: str) -> str:
        return self._link.query(f"CHDR OFF;{query}")

    def ask_number(self, query: str) -> float:
        return self._link.query_number(f"CHDR OFF;{query}")

    def command(self, command: str) -> None:
        """Send a command, and raise if the scope reports an error."""
        errors = self.ask(f"*CLS;{command};CMR?;EXR?")
        if errors != "0;0":
            raise RuntimeError(f"the scope refused {command} (CMR;EXR = {errors})")

    def get_property(self, name: str) -> str | None:
        """Return a property below ``app.Acquisition``, or None if this model lacks it."""
        if name not in self._missing:
            # With CMR? there is a reply even if the scope rejects the question.
            value = self.ask(f"*CLS;VBS? 'return = app.Acquisition.{name}';CMR?").rpartition(";")[0].strip()
            if value and not any(text in value.lower() for text in NO_SUCH_PROPERTY):
                return value
            self._missing.add(name)
        return None

    def set_property(self, name: str, value: str) -> None:
        """Set a property below ``app.Acquisition``, if this model has it and it differs."""
        if self.get_property(name) not in (None, value):
            self.command(f"VBS 'app.Acquisition.{name} = {value}'")
