cmake_minimum_required(VERSION 3.24)
project(torch_psqn LANGUAGES NONE)

set(PSQN_ONLY "" CACHE STRING "Directories of csrc/ to build, if not all")
option(PSQN_CUDA "Build the CUDA kernels if nvcc is found" ON)
option(PSQN_OPENMP "Run on the threads of torch's OpenMP" ON)
option(PSQN_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(PSQN_CUDA_ON_HOST "For tests: compile the CUDA kernels for the CPU" OFF)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: torch_psqn is installed without its native kernels.")
  return()
endif()
enable_language(CXX)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(WARNING "The native kernels need GCC or Clang: torch_psqn is installed without them.")
  return()
endif()

find_package(Python 3.11 COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
if(NOT Python_Development.Module_FOUND)
  message(WARNING "No Python headers: torch_psqn is installed without its native kernels.")
  return()
endif()

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)

if(PSQN_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -O1 -g1)
  add_link_options(-fsanitize=address,undefined)
  set(PSQN_CUDA OFF)
endif()

execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

if(PSQN_CUDA AND NOT PSQN_CUDA_ON_HOST)
  check_language(CUDA)
endif()
if(PSQN_CUDA_ON_HOST)
  set(with_cuda ON)
  add_library(cuda_on_host SHARED tests/gpu/cuda_on_host/runtime.cpp)
  set_target_properties(cuda_on_host PROPERTIES CXX_VISIBILITY_PRESET default)
  target_include_directories(cuda_on_host PUBLIC tests/gpu/cuda_on_host)
  link_libraries(cuda_on_host)
elseif(PSQN_CUDA AND CMAKE_CUDA_COMPILER)
  set(with_cuda ON)
  # A driver older than the toolkit cannot load PTX, so each generation gets machine code, which
  # also runs on its later minor versions. The newest keeps its PTX, for GPUs still to come.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-code OUTPUT_VARIABLE known)
    set(architectures "")
    foreach(capability 60 70 75 80 90 100 120)
      if(known MATCHES "sm_${capability}\n")
        list(APPEND architectures ${capability}-real)
        set(newest ${capability})
      endif()
    endforeach()
    set(CMAKE_CUDA_ARCHITECTURES ${architectures} ${newest}-virtual)
  endif()
  # The static runtime looks for the driver at its first call, so the import needs none.
  set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
  enable_language(CUDA)
endif()

set(simd_levels portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm"
   AND NOT PSQN_CUDA_ON_HOST)
  set(with_x86_levels ON)
  # In rising order: of an inline function that several levels share, the linker keeps the first.
  list(APPEND simd_levels avx2 avx512)
endif()
set(simd_flags_avx2 -mavx2 -mfma)
set(simd_flags_avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)

add_library(psqn_options INTERFACE)
target_include_directories(psqn_options INTERFACE csrc)
target_compile_definitions(psqn_options INTERFACE
  PSQN_WITH_CUDA=$<BOOL:${with_cuda}> PSQN_WITH_X86_LEVELS=$<BOOL:${with_x86_levels}>
  PSQN_WITH_OPENMP=$<BOOL:${PSQN_OPENMP}>)
# Nothing reads errno or the exception flags, and keeping them stops vectorisation.
target_compile_options(psqn_options INTERFACE
  "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-fno-math-errno;-fno-trapping-math;-fopenmp-simd>"
  "$<$<COMPILE_LANGUAGE:CUDA>:--expt-relaxed-constexpr>")

if(SKBUILD_SABI_COMPONENT)
  set(stable_abi STABLE_ABI)
endif()

# Builds torch_psqn.kernels._<name> from csrc/<name>/, as csrc/common/module.h describes.
function(psqn_add_module name)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS csrc/${name}/*.cpp)
  file(GLOB_RECURSE simd_sources CONFIGURE_DEPENDS csrc/${name}/*.simd.cpp)
  file(GLOB_RECURSE cuda_sources CONFIGURE_DEPENDS csrc/${name}/*.cu)
  list(FILTER sources EXCLUDE REGEX "\\.simd\\.cpp$")
  if(NOT sources)
    return()
  endif()

  nanobind_add_module(_${name} NB_STATIC ${stable_abi} NOMINSIZE NB_DOMAIN torch_psqn ${sources})
  target_link_libraries(_${name} PRIVATE psqn_options ${CMAKE_DL_LIBS})
  if(with_cuda)
    target_sources(_${name} PRIVATE ${cuda_sources})
  endif()
  if(PSQN_CUDA_ON_HOST)
    set_source_files_properties(${cuda_sources} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS -Og)
  endif()
  if(simd_sources)
    foreach(level IN LISTS simd_levels)
      add_library(${name}_${level} OBJECT ${simd_sources})
      target_link_libraries(${name}_${level} PRIVATE psqn_options)
      target_compile_definitions(${name}_${level} PRIVATE PSQN_SIMD=${level})
      target_compile_options(${name}_${level} PRIVATE ${simd_flags_${level}})
      target_link_libraries(_${name} PRIVATE $<TARGET_OBJECTS:${name}_${level}>)
      add_dependencies(_${name} ${name}_${level})
    endforeach()
  endif()
  install(TARGETS _${name} LIBRARY DESTINATION torch_psqn/kernels)
endfunction()

# Not cached, or a kept build directory would never learn of a new module.
set(modules tape sparse quasi_newton dense)
if(PSQN_ONLY)
  set(modules ${PSQN_ONLY})
endif()
foreach(name IN LISTS modules)
  psqn_add_module(${name})
endforeach()

# nanobind's many small files spend most of their time on the same headers.
if(TARGET nanobind-static)
  set_target_properties(nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endif()
