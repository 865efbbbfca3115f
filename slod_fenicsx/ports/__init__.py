"""The open ends of guides, their modes, and the scattering matrix between those."""
