"""How a function of one model becomes a public call: arguments, arrays, precision, programs, chunks, hardware."""
