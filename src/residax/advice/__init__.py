"""What is wrong with a model, and what mends it. `consultation.py` asks the questions, each of which has a file."""
