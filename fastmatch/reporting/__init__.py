"""How results and designs are shown: as text, as plots, and as one HTML page. Nothing here computes an estimate."""
