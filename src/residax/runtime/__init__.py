"""How a function of one model becomes a public call. `kernel.py` joins `reading` to `running`."""
