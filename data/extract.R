# Writes this folder's files from the R package spData (CC0). Run from here: Rscript extract.R
suppressMessages({library(spData); library(sf); library(sp); library(jsonlite)})
sf_use_s2(FALSE)
shapes <- function(name) st_make_valid(st_set_crs(st_read(system.file(sprintf("shapes/%s.shp", name), package = "spData"), quiet = TRUE), NA))
table <- function(name, frame) write.csv(frame, paste0(name, ".csv"), row.names = FALSE)
regions <- function(name, ids, geometry, digits) {
  path <- paste0(name, ".geojson"); unlink(path)
  st_write(st_sf(id = ids, geometry = geometry), path, quiet = TRUE,
           layer_options = c(paste0("COORDINATE_PRECISION=", digits), "ID_FIELD=id"))
}
outline <- function(name, geometry, margin, digits) {
  whole <- st_simplify(st_buffer(st_union(geometry), margin, nQuadSegs = 2), dTolerance = margin / 2, preserveTopology = TRUE)
  regions(name, "boundary", whole, digits)
}

nc <- shapes("sids")
inside <- st_coordinates(st_point_on_surface(st_geometry(nc)))
table("nc_sids", data.frame(county = nc$NAME, lon = round(inside[, 1], 4), lat = round(inside[, 2], 4),
  births74 = nc$BIR74, sids74 = nc$SID74, nonwhite74 = nc$NWBIR74,
  births79 = nc$BIR79, sids79 = nc$SID79, nonwhite79 = nc$NWBIR79))
regions("nc_sids", nc$NAME, st_geometry(nc), 4)

boston <- shapes("boston_tracts")
inside <- st_coordinates(st_point_on_surface(st_geometry(boston)))
table("boston", data.frame(tract = boston$poltract, town = boston$TOWN, lon = round(inside[, 1], 5),
  lat = round(inside[, 2], 5), value = boston$CMEDV, crime = boston$CRIM, rooms = boston$RM, nox = boston$NOX,
  old = boston$AGE, distance = boston$DIS, pupils = boston$PTRATIO))
outline("boston", st_geometry(boston), 0.0005, 5)

data(house)
xy <- round(coordinates(house) / 1000, 3)
table("lucas_houses", data.frame(x = xy[, 1], y = xy[, 2], price = house$price, area = house$TLA,
  lot = house$lotsize, built = house$yrbuilt, year = as.integer(as.character(house$syear))))
settled <- st_buffer(st_union(st_buffer(st_sfc(st_multipoint(unique(round(xy * 2) / 2))), 3, nQuadSegs = 4)), -2.6)
outline("lucas_houses", settled, 0.5, 3)

ny <- shapes("NY8_utm18")
km <- st_geometry(ny) / 1000
inside <- st_coordinates(st_point_on_surface(km))
table("ny_leukaemia", data.frame(tract = ny$AREAKEY, x = round(inside[, 1], 3), y = round(inside[, 2], 3),
  cases = ny$TRACTCAS, population = ny$POP8, exposure = round(ny$PEXPOSURE, 4), over65 = round(ny$PCTAGE65P, 4),
  owners = round(ny$PCTOWNHOME, 4)))
outline("ny_leukaemia", km, 0.2, 3)

data(wheat)
table("wheat", data.frame(x = wheat$lon, y = wheat$lat, grain = wheat$yield))
field <- st_bbox(c(xmin = min(wheat$lon) - 1.255, xmax = max(wheat$lon) + 1.255,
                   ymin = min(wheat$lat) - 1.65, ymax = max(wheat$lat) + 1.65))
regions("wheat", "boundary", st_as_sfc(field), 3)
