"""One model, for a person: its text, page, tables and storage. It shows what `advice` finds, and decides nothing."""
