AC_PREREQ([2.71])
AC_INIT([minjoin], [0.4.0])
AC_CONFIG_SRCDIR([src/cli/main.c])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects tar-ustar serial-tests -Wall])
AM_SILENT_RULES([yes])

AC_USE_SYSTEM_EXTENSIONS
AC_PROG_CC
AM_PROG_AR
AC_PROG_RANLIB
AC_SYS_LARGEFILE
AC_C_BIGENDIAN([AC_MSG_ERROR([minjoin needs a little-endian processor])])
AC_SEARCH_LIBS([pow], [m])

dnl PROBE_FLAGS(VARIABLE, FLAGS, PROGRAM, IF-REJECTED)
dnl Sets the output variable to FLAGS if PROGRAM compiles and links with them.
AC_DEFUN([PROBE_FLAGS], [
    AC_MSG_CHECKING([whether $CC supports $2])
    saved_cflags=$CFLAGS
    CFLAGS="$CFLAGS $2"
    AC_LINK_IFELSE([m4_default([$3], [AC_LANG_PROGRAM([])])], [supported=yes], [supported=no])
    CFLAGS=$saved_cflags
    AC_MSG_RESULT([$supported])
    AS_IF([test $supported = yes], [AC_SUBST([$1], ["$2"])], [$4])])
PROBE_FLAGS([STANDARD_CFLAGS], [-std=c23], [AC_LANG_PROGRAM([[
#include <stdckdint.h>
constexpr int addend = 1;
const unsigned char source[] = {
#embed __FILE__ limit(1)
};]], [[int sum; return ckd_add(&sum, addend, source[0]) || &sum == nullptr;]])],
    [AC_MSG_ERROR([$CC does not support C23: set CC to GCC 16 or Clang 22])])
PROBE_FLAGS([PTHREAD_CFLAGS], [-pthread],
    [AC_LANG_PROGRAM([[#include <pthread.h>]], [[return pthread_detach(pthread_self());]])],
    [AC_MSG_ERROR([$CC cannot link a program with -pthread])])
dnl Hot loops combine conditions with & and | to avoid branches, which only Clang warns of.
AC_CHECK_DECL([__clang__], [AC_SUBST([EXTRA_WARNING_CFLAGS], [-Wno-bitwise-instead-of-logical])])

m4_ifndef([PKG_CHECK_MODULES], [m4_fatal([pkg-config is missing: install pkg-config])])
PKG_PROG_PKG_CONFIG
AS_IF([test -z "$PKG_CONFIG"], [AC_MSG_ERROR([pkg-config is missing: install pkg-config])])

dnl REQUIRE_LIBRARY(VARIABLE, MODULE, DEBIAN PACKAGE, CONDA PACKAGE)
dnl pkg-config also fails for a library that is there, if a library that it needs is not, and only
dnl its own message tells the two apart.
AC_DEFUN([REQUIRE_LIBRARY], [PKG_CHECK_MODULES([$1], [$2], [],
    [AC_MSG_ERROR([cannot build with $2, which comes in $3 (Debian, Ubuntu) or $4 (conda).
pkg-config gives this cause:

$$1_PKG_ERRORS

If it names another library, install the development package of that one. htslib needs
liblzma-dev, libbz2-dev and libdeflate-dev (Debian, Ubuntu), or liblzma-devel and bzip2 (conda).])])])
REQUIRE_LIBRARY([HTSLIB], [htslib >= 1.13], [libhts-dev], [htslib])
REQUIRE_LIBRARY([XXHASH], [libxxhash >= 0.8.0], [libxxhash-dev], [xxhash])
REQUIRE_LIBRARY([ISAL], [libisal >= 2.30], [libisal-dev], [isa-l])

PKG_CHECK_MODULES([CHECK], [check >= 0.15], [have_check=yes],
    [have_check=no; AC_MSG_WARN([Check is missing, so "make check" will fail: install check])])
AM_CONDITIONAL([HAVE_CHECK], [test "$have_check" = yes])

AC_ARG_WITH([kernels], [AS_HELP_STRING([--with-kernels=LIST],
    [kernels to build in addition to portable: avx2, avx512, wide (for tests) or none
     @<:@those of avx2,avx512 that the compiler supports@:>@])])
for kernel in `echo "$with_kernels" | tr , ' '`; do
    AS_CASE([$kernel], [avx2 | avx512 | wide | none], [],
        [AC_MSG_ERROR([--with-kernels: unknown kernel '$kernel'; expected avx2, avx512, wide or none])])
done

dnl OPTIONAL_KERNELS(NAME, FLAGS, DEFAULT)
AC_DEFUN([OPTIONAL_KERNELS], [
    AS_CASE([",$with_kernels,"], [,,], [enabled=$3], [*,$1,*], [enabled=yes], [enabled=no])
    AS_IF([test $enabled = yes], [PROBE_FLAGS(m4_toupper([$1_CFLAGS]), [$2], [],
        [AS_IF([test -n "$with_kernels"], [AC_MSG_ERROR([--with-kernels=$1: $CC rejects $2])])
         enabled=no])])
    AM_CONDITIONAL(m4_toupper([$1_KERNELS]), [test $enabled = yes])
    AM_COND_IF(m4_toupper([$1_KERNELS]),
        [AC_DEFINE(m4_toupper([HAVE_$1_KERNELS]), [1], [Define to build the $1 kernels.])])])
OPTIONAL_KERNELS([wide], [-Wno-psabi], [no])
dnl Every processor with BMI2 also has LZCNT.
OPTIONAL_KERNELS([avx2], [-mavx2 -mbmi -mbmi2 -mlzcnt -mpopcnt], [yes])
OPTIONAL_KERNELS([avx512],
    [-mavx2 -mbmi -mbmi2 -mlzcnt -mpopcnt -mavx512f -mavx512bw -mavx512dq -mavx512vl], [yes])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat warnings as errors])])
AS_IF([test "$enable_werror" = yes], [AC_SUBST([WERROR], [-Werror])])

AC_CONFIG_FILES([Makefile])
AC_OUTPUT
