AM_CPPFLAGS = -include config.h -I$(srcdir)/src \
    $(HTSLIB_CFLAGS) $(XXHASH_CFLAGS) $(ISAL_CFLAGS)
# No fused multiply-add, so that floating-point results are identical on every processor.
AM_CFLAGS = $(STANDARD_CFLAGS) $(PTHREAD_CFLAGS) \
    -ffp-contract=off -Wall -Wextra -Wpedantic -Wshadow -Wformat=2 \
    -Wstrict-prototypes -Wmissing-prototypes -Wvla -Wundef $(EXTRA_WARNING_CFLAGS) $(WERROR)
ARFLAGS = cr
LDADD = $(noinst_LIBRARIES) $(HTSLIB_LIBS) $(ISAL_LIBS)

bin_PROGRAMS = minjoin
minjoin_CPPFLAGS = $(AM_CPPFLAGS) -DLINK_DIRECTORY='"$(pkglibexecdir)"'

# The link named minimap2 gets a directory of its own, so that it hides the real one only on request.
# It is relative, so that it still holds when the build or the installation is moved.
libexec/minjoin/minimap2: minjoin$(EXEEXT)
	$(AM_V_at)$(MKDIR_P) libexec/minjoin
	$(AM_V_GEN)ln -sf ../../minjoin$(EXEEXT) $@
all-local: libexec/minjoin/minimap2
install-exec-hook:
	$(MKDIR_P) "$(DESTDIR)$(pkglibexecdir)"
	ln -sfr "$(DESTDIR)$(bindir)/minjoin$(EXEEXT)" "$(DESTDIR)$(pkglibexecdir)/minimap2"
uninstall-hook:
	rm -f "$(DESTDIR)$(pkglibexecdir)/minimap2"

# In link order: the core calls the kernels, and both call the utilities.
noinst_LIBRARIES = libcore.a $(kernel_libraries) libutil.a

# Each kernel is compiled once for each target of src/util/runtime.h.
kernel_libraries = libportable.a
libportable_a_SOURCES = $(kernel_sources)
libportable_a_CFLAGS = $(AM_CFLAGS) -DSIMD_TARGET=portable -DVECTOR_BYTES=16
if WIDE_KERNELS
kernel_libraries += libwide.a
libwide_a_SOURCES = $(kernel_sources)
libwide_a_CFLAGS = $(AM_CFLAGS) -DSIMD_TARGET=wide -DVECTOR_BYTES=64 $(WIDE_CFLAGS)
endif
if AVX2_KERNELS
kernel_libraries += libavx2.a
libavx2_a_SOURCES = $(kernel_sources)
libavx2_a_CFLAGS = $(AM_CFLAGS) -DSIMD_TARGET=avx2 -DVECTOR_BYTES=32 $(AVX2_CFLAGS)
endif
if AVX512_KERNELS
kernel_libraries += libavx512.a
libavx512_a_SOURCES = $(kernel_sources)
libavx512_a_CFLAGS = $(AM_CFLAGS) -DSIMD_TARGET=avx512 -DVECTOR_BYTES=64 $(AVX512_CFLAGS)
endif

# Each directory lists its own files in a fragment, which adds to these variables.
minjoin_SOURCES =
libcore_a_SOURCES =
libutil_a_SOURCES =
kernel_sources =
EXTRA_PROGRAMS =
CLEANFILES = $(EXTRA_PROGRAMS) libexec/minjoin/minimap2
EXTRA_DIST = \
    .clang-format \
    .clang-tidy \
    .python-version \
    LICENSE \
    NEWS \
    README.md \
    docs \
    packaging \
    requirements-dev.txt \
    scripts \
    setup.cfg \
    test-data \
    workflows

include src/util/local.mk
include src/assemble/local.mk
include src/cli/local.mk
include src/compare/local.mk
include src/align/local.mk
include src/io/local.mk
include src/join/local.mk
include src/overlap/local.mk
include src/partition/local.mk
include src/pileup/local.mk
include src/pipeline/local.mk
include src/seq/local.mk
include bench/local.mk
include man/local.mk
include tests/local.mk

dist-hook:
	find $(distdir) -name __pycache__ -prune -exec rm -rf {} +
