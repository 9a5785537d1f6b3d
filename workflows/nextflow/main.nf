// Runs the stages of `minjoin assemble` as tasks. nextflow.config lists the parameters.
// usage: nextflow run main.nf --reads DIRECTORY

include { LIST_SAMPLES ; PREPARE ; OVERLAP_SHARD ; FINISH } from './modules/local/assembly'
include { WRITE_REPORT ; CHECK_SAMPLES } from './modules/local/assembly'

// `source` is a file, a directory, or a glob pattern such as 'run/*.fq.gz'.
def findOperands(source) {
    def literal = file(source, glob: false).normalize()
    def paths = literal.exists() ? [literal] : files(source).findAll { path -> path.exists() }
    if (!paths) {
        error("--reads ${source}: no such file or directory")
    }
    return paths.toSorted()
}

// Converts a path in the task directory of LIST_SAMPLES to the original, which is stable across -resume.
def unstagePath(staged, operands) {
    def match = (staged =~ '(?s)/minjoin-operand-(\\d+)/(.*)')[0]
    return operands[match[1].toInteger() - 1].resolveSibling(match[2])
}

// Returns a tuple of metadata and operands for each sample.
def parseSamples(json, operands) {
    def listing = new groovy.json.JsonSlurper().parseText(json)
    def samples = listing.samples.collect { sample ->
        def meta = [id: sample.name, directory: listing.multi_sample ? 'results/' + sample.name : 'results']
        [meta, sample.reads.collect { staged -> unstagePath(staged, operands) }]
    }
    // With `--reads .` the work directory is listed as a sample without reads.
    return samples.findAll { sample -> sample[1] != [workflow.workDir] }
}

workflow {
    // Nextflow writes each input path into a shell script, and does not escape these characters.
    // This is a closure because an operator does not print the message of an error in a function.
    def checkPath = { path ->
        if (path.toString() =~ '[$\n]') {
            error("Nextflow cannot stage a path that contains a dollar sign or a newline; rename ${path}")
        }
    }

    def shardCount = params.shards as int
    if (shardCount < 1) {
        error("--shards must be at least 1, not ${shardCount}")
    }
    def operands = findOperands(params.reads.toString()).each(checkPath)
    def reference = params.reference ? [file(params.reference.toString(), glob: false, checkIfExists: true)] : []
    reference.each(checkPath)
    def routeOptions = ["--route=${params.route}"]
    def options = routeOptions + [
        "--minjoin-options=${params.minjoin_options}",
        "--miniasm-options=${params.miniasm_options}",
    ]
    if (params.phase.toString() == 'true') {
        options += '--phase'
    }

    // LIST_SAMPLES gets the original paths, so that it can reject an input that a result would overwrite.
    def pathOptions = reference.collect { path -> "--reference=${path}" }
    pathOptions += "--output=${file(params.outdir.toString(), glob: false)}".toString()
    def samples = LIST_SAMPLES(operands, options + pathOptions)
        .flatMap { listing -> parseSamples(listing.text, operands).each { sample -> sample[1].each(checkPath) } }
    // PREPARE depends on no other option, so -resume reuses its corrected reads when they change.
    def prepared = PREPARE(samples, routeOptions)
    def shards = OVERLAP_SHARD(prepared, 1..shardCount, shardCount, options)
        .groupTuple(size: shardCount, sort: { shard -> shard.name })
    FINISH(prepared.join(shards), reference, options)

    // Tasks finish in any order, so restore the order of the listing for the report.
    def records = samples
        .collect { sample -> sample[0].id }
        .map { names -> [names] }
        .combine(FINISH.out.record.collect(flat: false).map { pairs -> [pairs] })
        .map { names, pairs -> pairs.toSorted { pair -> names.indexOf(pair[0]) }.transpose() }
    CHECK_SAMPLES(records, WRITE_REPORT(records))
}
