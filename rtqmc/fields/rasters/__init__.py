"""The files of rasters: ESRI ASCII grids, GeoTIFF, and the side files of both."""
