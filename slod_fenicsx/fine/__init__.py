"""From a UFL form to one small sparse matrix per coarse cell, with its interior eliminated."""
