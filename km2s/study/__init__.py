"""The edge: data frames in, and results, diagnostics and figures out. Import these from `km2s`."""
