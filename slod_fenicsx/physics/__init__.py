"""Wave problems as plain UFL forms. Nothing here knows of SLOD."""
