# minjoin is written in C23.
c_compiler_version:
  - 16
