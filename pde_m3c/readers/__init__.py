"""Users' files as checked arrays: tables, matrices, images and meshes."""
