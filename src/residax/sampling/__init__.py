"""The algorithms of `residax.random`. A key's numbers may never change, so neither may any constant or step here."""
