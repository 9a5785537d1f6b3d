process MINJOIN_CORRECT {
    tag "${meta.id}"
    label 'process_high'

    conda "${moduleDir}/environment.yml"
    container "${workflow.containerEngine in ['singularity', 'apptainer'] && !task.ext.singularity_pull_docker_container
        ? 'https://depot.galaxyproject.org/singularity/minjoin:0.4.0--0'
        : 'quay.io/biocontainers/minjoin:0.4.0--0'}"

    input:
    tuple val(meta), path(reads, stageAs: 'reads/?/*'), val(shard), val(shard_count)

    output:
    tuple val(meta), val(shard), path("*.{fa,fq}.gz"), emit: reads
    tuple val(meta), val(shard), path("*.tsv"), emit: report, optional: true
    tuple val(meta), val(shard), path("*.json"), emit: stats
    tuple val("${task.process}"), val('minjoin'), eval("minjoin --version"), emit: versions_minjoin, topic: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    def prefix = (task.ext.prefix ?: "${meta.id}.${shard}").replace("'", "'\\''")
    def format = args.tokenize().contains('--fastq') ? 'fq' : 'fa'
    def memory = task.memory ? "--memory ${task.memory.toMega().intdiv(10) * 9}M" : ''
    def files = (1..(reads instanceof List ? reads.size() : 1)).collect { index -> "reads/${index}/*" }.join(' ')
    """
    minjoin correct \\
        --threads ${task.cpus} \\
        ${memory} \\
        --tmpdir . \\
        --shard ${shard}/${shard_count} \\
        --output '${prefix}.${format}.gz' \\
        --stats '${prefix}.json' \\
        ${args} \\
        ${files}
    """

    stub:
    def args = task.ext.args ?: ''
    def format = args.tokenize().contains('--fastq') ? 'fq' : 'fa'
    def prefix = (task.ext.prefix ?: "${meta.id}.${shard}").replace("'", "'\\''")
    """
    gzip < /dev/null > '${prefix}.${format}.gz'
    echo '{}' > '${prefix}.json'
    """
}
