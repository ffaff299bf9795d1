"""One model, for a person: findings, text and HTML. It reads diagnostics, and computes none."""
