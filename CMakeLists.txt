# Builds the CPU kernel, for any processor, for AVX2 and for AVX-512. residax picks one when it runs.
# If this fails, pyproject.toml has the package built again without it.
cmake_minimum_required(VERSION 3.20)
project(residax LANGUAGES CXX)

option(RESIDAX_STRICT "Treat warnings as errors" OFF)
option(RESIDAX_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(RESIDAX_WIDE "Build only the portable kernel, with the vectors of AVX-512, to test them anywhere" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# A study's checkpoints must not outlive a change to the kernel, whichever compiler builds it.
file(GLOB SOURCES CONFIGURE_DEPENDS src/cpu/*.cc src/cpu/*.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${SOURCES})
set(DIGEST "")
foreach(source IN LISTS SOURCES)
  file(READ "${source}" text)
  string(REPLACE "\r" "" text "${text}")
  string(SHA256 DIGEST "${DIGEST}${text}")
endforeach()

function(add_kernel name)
  add_library(${name} MODULE src/cpu/exports.cc)
  set_target_properties(${name} PROPERTIES PREFIX "kernel." SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden)
  target_include_directories(${name} SYSTEM PRIVATE "${JAXLIB}/include")
  target_link_libraries(${name} PRIVATE Threads::Threads)
  target_compile_definitions(${name} PRIVATE RESIDAX_SOURCE="${DIGEST}")
  target_compile_options(${name} PRIVATE -Wall -Wextra -fno-math-errno -ffp-contract=fast ${ARGN})
  if(RESIDAX_STRICT)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(RESIDAX_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${name} DESTINATION residax/numerics)
endfunction()

if(RESIDAX_WIDE)
  add_kernel(portable -DRESIDAX_VECTOR_BYTES=64 -Wno-psabi)
  return()
endif()
add_kernel(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_kernel(avx2 -mavx2 -mfma)
  add_kernel(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()
