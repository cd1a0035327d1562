"""What may be wrong with a solution, and the marks and warnings that say so."""
