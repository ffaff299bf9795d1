"""What the questions have in common: fitted models, trials of them, plans and memory."""
