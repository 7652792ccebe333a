"""Forecast files (CSV, TSV, xlsx) as people save them."""
