// One process for each stage of `minjoin assemble`.

def quoteWord(word) {
    return "'" + word.toString().replace("'", "'\\''") + "'"
}

def quoteWords(words) {
    return words.collect { word -> quoteWord(word) }.join(' ')
}

// Nextflow copies the tag into the job name without quoting, and sbatch rejects an unmatched quote.
def formatTag(meta) {
    return meta.id.replaceAll('[^\\w.-]', '_')
}

// A tenth of the task's memory is reserved for the Python driver.
def formatResources(task) {
    return "--threads ${task.cpus} --memory ${task.memory.toMega().intdiv(10) * 9}M --tmpdir ."
}

// The stages `report` and `check` use the base name of a directory as the name of its sample.
def formatSampleLinks(names) {
    def paths = names.collect { name -> quoteWord("samples/${name}") }
    def links = paths.withIndex(1).collect { path, index -> "ln -s ../records/${index} ${path}" }
    return [commands: (['mkdir samples'] + links).join('; '), operands: paths.join(' ')]
}

process LIST_SAMPLES {
    // The hash of a directory does not cover the files in its subdirectories.
    cache false

    input:
    path operands, stageAs: 'minjoin-operand-??????/*'
    val options

    output:
    path 'samples.json'

    script:
    """
    shopt -s dotglob
    minjoin assemble --stage list ${quoteWords(options)} minjoin-operand-*/* > samples.json
    """
}

process PREPARE {
    tag "${formatTag(meta)}"
    label 'process_high'

    input:
    tuple val(meta), path(reads, stageAs: 'reads/??????/*')
    val options

    output:
    tuple val(meta), path('prepared')

    script:
    """
    shopt -s dotglob
    minjoin assemble --stage prepare ${quoteWords(options)} ${formatResources(task)} -o prepared reads/*/*
    """
}

process OVERLAP_SHARD {
    tag "${formatTag(meta)} ${shard}/${shard_count}"
    label 'process_high'

    input:
    tuple val(meta), path('prepared')
    each shard
    val shard_count
    val options

    output:
    tuple val(meta), path('*.paf.gz')

    script:
    """
    minjoin assemble --stage overlap --shard ${shard}/${shard_count} ${quoteWords(options)} ${formatResources(task)} \\
        -o ${shard.toString().padLeft(6, '0')}.paf.gz prepared
    """
}

process FINISH {
    tag "${formatTag(meta)}"
    label 'process_high'

    input:
    tuple val(meta), path('prepared'), path(shards, stageAs: 'shards/*')
    path reference, stageAs: 'reference/*'
    val options

    output:
    tuple val(meta.id), path('results/**sample.json'), emit: record
    path 'results/**', emit: results

    script:
    """
    minjoin assemble --stage finish ${quoteWords(options)} ${formatResources(task)} \\
        ${reference ? '--reference reference/*' : ''} -o ${quoteWord(meta.directory)} prepared shards/*
    """
}

process WRITE_REPORT {
    input:
    tuple val(names), path(records, stageAs: 'records/?/*')

    output:
    path '{summary.tsv,report.html}'

    script:
    def links = formatSampleLinks(names)
    """
    ${links.commands}
    minjoin assemble --stage report -o . ${links.operands}
    """
}

// Fails if a sample has failed. It is separate from WRITE_REPORT, since a failed task publishes nothing.
process CHECK_SAMPLES {
    input:
    tuple val(names), path(records, stageAs: 'records/?/*')
    path reports

    script:
    def links = formatSampleLinks(names)
    """
    ${links.commands}
    minjoin assemble --stage check ${links.operands}
    """
}
