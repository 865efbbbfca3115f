from slod_fenicsx import compat
