"""Is this design optimal? Nothing here knows of elements, links or rounds."""
