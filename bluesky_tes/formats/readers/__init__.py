"""Opening a trace file of any format. `registry` lists the formats, and each has a module here."""
