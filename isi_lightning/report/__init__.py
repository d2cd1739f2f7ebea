"""Pictures, and the page that ``isi report`` writes. Importing this does not import matplotlib."""
