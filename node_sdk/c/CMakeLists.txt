cmake_minimum_required(VERSION 3.13)
project(cdlora VERSION 0.1.0 LANGUAGES C)

set(CDLORA_MAX_CHANNELS 8 CACHE STRING "The most channels that a node can hold, from 1 to 16")

file(GLOB cdlora_sources CONFIGURE_DEPENDS src/*.c)
add_library(cdlora STATIC ${cdlora_sources})
add_library(cdlora::cdlora ALIAS cdlora)
target_include_directories(cdlora PUBLIC include)
target_compile_definitions(cdlora PUBLIC CDLORA_MAX_CHANNELS=${CDLORA_MAX_CHANNELS})
target_compile_features(cdlora PUBLIC c_std_99)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    target_compile_options(cdlora PRIVATE -ffunction-sections -fdata-sections)
endif()

# An adapter is compiled as part of the firmware that links it, and so sees the stack's headers and options.
add_library(cdlora_loramac INTERFACE)
add_library(cdlora::loramac ALIAS cdlora_loramac)
target_sources(cdlora_loramac INTERFACE ${CMAKE_CURRENT_SOURCE_DIR}/adapters/cdlora_loramac.c)
target_include_directories(cdlora_loramac INTERFACE adapters)
target_link_libraries(cdlora_loramac INTERFACE cdlora)

add_library(cdlora_radiolib INTERFACE)
add_library(cdlora::radiolib ALIAS cdlora_radiolib)
target_include_directories(cdlora_radiolib INTERFACE adapters)
target_link_libraries(cdlora_radiolib INTERFACE cdlora)

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
    add_executable(cdlora_minimal examples/minimal.c)
    target_link_libraries(cdlora_minimal PRIVATE cdlora)
endif()
