"""The schemes that Zhao, Rubin and Miyake propose (arXiv:2010.16094)."""
