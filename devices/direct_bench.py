"""A bench of instruments on their own network ports. Copy this file and put in your own addresses.

Unedited, it talks to the simulated instruments, which `bluesky-tes ioc --sockets` starts.
"""

from bluesky_tes.devices import DG645, LeCroyDigitizer, ScpiAttenuator

tes = LeCroyDigitizer(
    "VICP::127.0.0.1,1861::INSTR",
    name="tes",
    channel=1,
    sample_interval=2e-9,
    samples=5000,
    trigger_source="EX",  # The DG645's T0.
)
attenuator = ScpiAttenuator(
    "TCPIP::127.0.0.1::5026::SOCKET", name="attenuator", wavelength=810e-9, minimum=3.0
)
pulser = DG645("TCPIP::127.0.0.1::5025::SOCKET", name="pulser")
