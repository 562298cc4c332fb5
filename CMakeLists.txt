# Packages the 3D Slicer extension, whose catalogue builds from the top of a repository. pip does not use this file.
cmake_minimum_required(VERSION 3.16.3...3.19.7)

project(AtlasCore)

# example.org is a placeholder: see docs/slicer.md. The catalogue reads the addresses as text, so use no variable in them.
set(EXTENSION_HOMEPAGE "https://example.org/atlascore/blob/main/docs/slicer.md")
set(EXTENSION_CONTRIBUTORS "The atlascore project")
set(EXTENSION_DESCRIPTION "Build an unbiased atlas from a cohort of scans, and segment new scans with it.")
set(EXTENSION_ICONURL "https://example.org/atlascore/raw/main/slicer_extension/AtlasCore.png")
set(EXTENSION_SCREENSHOTURLS "https://example.org/atlascore/raw/main/docs/images/slicer-result.png")
set(EXTENSION_DEPENDS "NA")
# Unless these are set first, the package gets Slicer's own.
set(EXTENSION_LICENSE_FILE ${CMAKE_CURRENT_SOURCE_DIR}/LICENSE)
set(EXTENSION_README_FILE ${CMAKE_CURRENT_SOURCE_DIR}/README.md)

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

add_subdirectory(slicer_extension/AtlasCore)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})
