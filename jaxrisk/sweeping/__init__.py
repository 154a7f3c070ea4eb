"""The computation behind `sweep`. Its folder, progress bar and table are in `jaxrisk.io`."""
