"""The simulated bench behind the protocols of real instruments, for trying drivers without hardware."""
