"""The napari plugin: the only home of napari, magicgui and Qt."""
