"""The stages, one a module. `driver.PLANNED_SECONDS` has their order."""
