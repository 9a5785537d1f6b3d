process MINJOIN_OVERLAP {
    tag "${meta.id}"
    label 'process_high'

    conda "${moduleDir}/environment.yml"
    container "${workflow.containerEngine in ['singularity', 'apptainer'] && !task.ext.singularity_pull_docker_container
        ? 'https://depot.galaxyproject.org/singularity/minjoin:0.4.0--0'
        : 'quay.io/biocontainers/minjoin:0.4.0--0'}"

    input:
    tuple val(meta), path(reads, stageAs: 'reads/?/*'), val(shard), val(shard_count)

    output:
    tuple val(meta), val(shard), path("*.paf.gz"), emit: paf
    tuple val(meta), val(shard), path("*.json"), emit: stats
    tuple val("${task.process}"), val('minjoin'), eval("minjoin --version"), emit: versions_minjoin, topic: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    def prefix = (task.ext.prefix ?: "${meta.id}.${shard}").replace("'", "'\\''")
    def memory = task.memory ? "--memory ${task.memory.toMega().intdiv(10) * 9}M" : ''
    def files = (1..(reads instanceof List ? reads.size() : 1)).collect { index -> "reads/${index}/*" }.join(' ')
    """
    minjoin overlap \\
        --threads ${task.cpus} \\
        ${memory} \\
        --tmpdir . \\
        --shard ${shard}/${shard_count} \\
        --output '${prefix}.paf.gz' \\
        --stats '${prefix}.json' \\
        ${args} \\
        --pool ${files}
    """

    stub:
    def prefix = (task.ext.prefix ?: "${meta.id}.${shard}").replace("'", "'\\''")
    """
    gzip < /dev/null > '${prefix}.paf.gz'
    echo '{}' > '${prefix}.json'
    """
}
