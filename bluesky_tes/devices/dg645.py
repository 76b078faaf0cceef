"""The Stanford Research DG645, on its own port or behind the EPICS delaygen module."""

from typing import Any

from .channel_access import Pvs
from .dg645_base import EDGES, DG645Base, Edge
from .links import link_to

WIRE_EDGES = ("T0", "T1", *EDGES)  # In the order of their numbers in commands.
ERRORS = {10: "illegal value", 11: "illegal mode", 12: "illegal delay", 13: "illegal link"}

# Each setting's query or command, and its record in delaygen. Both use the same numbers for choices.
READS = {
    "source": ("TSRC?", "TriggerSourceMI"),
    "rate": ("TRAT?", "TriggerRateAI"),
    "inhibit": ("INHB?", "TriggerInhibitMI"),
    "burst": ("BURM?", "BurstModeBI"),
    "advanced": ("ADVT?", "TriggerAdvancedModeBI"),  # The holdoff and the prescalers act only in this mode.
    "holdoff": ("HOLD?", "TriggerHoldoffAI"),
    "prescale": ("PRES?0", "TriggerPrescaleLI"),
    "AB prescale": ("PRES?1", "ABTriggerPrescaleLI"),
    "CD prescale": ("PRES?2", "CDTriggerPrescaleLI"),
    "T0 polarity": ("LPOL?0", "T0OutputPolarityBI"),
    "AB polarity": ("LPOL?1", "ABOutputPolarityBI"),
    "CD polarity": ("LPOL?2", "CDOutputPolarityBI"),
    "EF polarity": ("LPOL?3", "EFOutputPolarityBI"),
    "AB amplitude": ("LAMP?1", "ABOutputAmpAI"),
    "CD amplitude": ("LAMP?2", "CDOutputAmpAI"),
    "AB offset": ("LOFF?1", "ABOutputOffsetAI"),
    "CD offset": ("LOFF?2", "CDOutputOffsetAI"),
}
WRITES = {"source": ("TSRC {}", "TriggerSourceMO"), "EF polarity": ("LPOL 3,{}", "EFOutputPolarityBO")}


class DG645(DG645Base):
    """A DG645 on its own TCP port. Set its trigger and its output levels on the front panel.

    Settings that would change the flashes, such as burst mode, are refused by name.

    Parameters
    ----------
    address
        A VISA address, such as ``TCPIP::host::5025::SOCKET``.
    name
        The name in a run.
    first_flash
        Seconds from T0, which triggers the digitizer, to the pulse on AB. The default is 2 µs.
    pulse_width
        Seconds in each pulse. The default is 4 ns.
    cw_gate
        Whether EF switches a continuous laser. Setting ``enabled`` to true makes EF low, and to false high.
    polarity
        That of AB and CD: ``"positive"``, or ``"negative"`` for a laser that fires on a low level.
    **kwargs
        ``timeout`` (10 s by default), and the keywords of `PulseGenerator`.

    Raises
    ------
    ValueError
        If the DG645 cannot give such a pulse.
    ImportError
        If pyvisa is not installed.
    """

    def __init__(self, address: str, *, name: str, **kwargs: Any) -> None:
        super().__init__("", name=name, **kwargs)
        self._link = link_to(address, self.timeout)

    def destroy(self) -> None:
        """Close the connection."""
        super().destroy()
        self._link.close()

    def _read_identity(self) -> str:
        return self._link.query("*IDN?")

    def _read(self, setting: str) -> float:
        return self._link.query_number(READS[setting][0])

    def _write(self, setting: str, choice: int) -> None:
        self._command(WRITES[setting][0].format(choice))

    def _read_edge(self, edge: str) -> Edge:
        reference, seconds = self._link.query(f"DLAY?{WIRE_EDGES.index(edge)}").split(",")
        return WIRE_EDGES[int(reference)], float(seconds)

    def _write_edge(self, edge: str, reference: str, seconds: float) -> None:
        self._command(f"DLAY {WIRE_EDGES.index(edge)},{WIRE_EDGES.index(reference)},{seconds:.12f}")

    def _command(self, command: str) -> None:
        if code := int(self._link.query_number(f"*CLS;{command};LERR?")):
            raise RuntimeError(f"refused {command}: {ERRORS.get(code, f'error {code}')}")


class EpicsDG645(DG645Base):
    """A DG645 behind the EPICS delaygen module. Set its trigger and its output levels yourself.

    Each reading makes the IOC ask the instrument, so changes on the front panel are seen.

    Parameters
    ----------
    prefix
        The start of every PV name: delaygen's ``$(P)$(R)``.
    name
        The name in a run.
    **kwargs
        ``first_flash``, ``pulse_width``, ``cw_gate``, ``polarity`` and the other keywords of `DG645`.

    Raises
    ------
    ValueError
        If the DG645 cannot give such a pulse.
    ImportError
        If neither caproto nor pyepics is installed.
    """

    def __init__(self, prefix: str, *, name: str, **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)
        inputs = ["IdentSI", *(record for _, record in READS.values())]
        inputs += [edge + kind for edge in EDGES for kind in ("DelayAI", "ReferenceMI")]
        outputs = [record for _, record in WRITES.values()]
        outputs += [edge + kind for edge in "ABCDEF" for kind in ("DelayAO", "ReferenceMO")]
        records = [*inputs, *(f"{record}.PROC" for record in inputs), *outputs]
        self._pvs = Pvs({record: prefix + record for record in records}, self.timeout)

    def _ask(self, record: str, *, as_string: bool = False) -> Any:
        """Delaygen's read-backs are passive: they keep an old value until they are processed."""
        self._pvs.put(f"{record}.PROC", 1)
        return self._pvs.get(record, as_string=as_string, may_be_unprocessed=False)

    def _read_identity(self) -> str:
        return self._ask("IdentSI", as_string=True)

    def _read(self, setting: str) -> float:
        return float(self._ask(READS[setting][1]))

    def _write(self, setting: str, choice: int) -> None:
        self._pvs.put(WRITES[setting][1], choice)

    def _read_edge(self, edge: str) -> Edge:
        return self._ask(f"{edge}ReferenceMI", as_string=True), float(self._ask(f"{edge}DelayAI"))

    def _write_edge(self, edge: str, reference: str, seconds: float) -> None:
        self._pvs.put(f"{edge}DelayAO", seconds)  # First, because the old delay may be negative.
        self._pvs.put(f"{edge}ReferenceMO", reference)
