"""Read and check a call's arguments. Nothing here compiles or runs a program."""
