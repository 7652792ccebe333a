"""Parsing and rendering, in processes apart from the API's, with a share of them for each tenant.

In a thread, such work would hold the GIL against every other request, and its memory would stay.
"""
