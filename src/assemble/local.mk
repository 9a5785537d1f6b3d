assembledir = $(pkglibexecdir)/assemble
dist_assemble_DATA = \
    %D%/__init__.py \
    %D%/consensus.py \
    %D%/differences.py \
    %D%/drafts.py \
    %D%/layout.py \
    %D%/refine.py \
    %D%/report.py \
    %D%/runtime.py \
    %D%/sequences.py \
    %D%/stages.py

# In the build tree, the package is a link to its source.
libexec/minjoin/assemble:
	$(AM_V_at)$(MKDIR_P) libexec/minjoin
	$(AM_V_GEN)ln -sfn "$(abs_srcdir)/%D%" $@
all-local: libexec/minjoin/assemble
CLEANFILES += libexec/minjoin/assemble
