"""Guards, distributions, sorting and the SVD. Nothing here knows of regression."""
